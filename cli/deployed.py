"""An entry point that deployments may name in place of `cipherfill.flows.deployed.join`."""

from ..flows.deployed import join

__all__ = ["join"]
