"""The entry point of sites' deployments."""

from ..flows.deployed import site_flow
from .pages import render

join = site_flow(render)
