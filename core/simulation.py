"""Synthetic data: the paper's multilevel model, and a trauma registry in its image."""

import numpy as np
import pandas as pd

from .schema import Floats, Indices


def multilevel_normal(
    sizes: list[int], columns: int, noise: float, random: np.random.Generator, ranks: tuple[int, int] = (2, 2)
) -> tuple[Floats, Indices]:
    """Rows that are a between part, plus a within part, plus noise; and each row's group."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    between = random.standard_normal((len(sizes), ranks[0])) @ random.standard_normal((ranks[0], columns))
    within = random.standard_normal((len(groups), ranks[1])) @ random.standard_normal((ranks[1], columns))
    return between[groups] + within + noise * random.standard_normal(within.shape), groups


def cut(values: Floats, shares: dict[str, float]) -> pd.Series:
    """Categories of the given shares, from low values to high."""
    edges = np.quantile(values, np.cumsum(list(shares.values()))[:-1])
    return pd.Series(np.array(list(shares))[np.searchsorted(edges, values)])


def trauma_registry(seed: int = 0) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """Eight synthetic hospitals' tables, complete and with 11% of the cells missing."""
    random = np.random.default_rng(seed)
    sizes = [1850, 1420, 1180, 940, 760, 620, 450, 275]
    hospitals = np.repeat(np.arange(len(sizes)), sizes)
    # Patients differ in build and in how badly they are hurt; hospitals in intake and in habits.
    patient = np.array([[0.1, 0.9, 0.9, 1.0, 0.1, 0.1, 0.0, 0.0], [-0.6, 0.0, 0.1, 0.0, 0.8, 0.9, 0.9, 1.0]])
    hospital = np.array([[0.5, 0.1, 0.2, 0.1, 0.5, 0.0, 0.0, 0.3], [0.0, 0.1, 0.1, 0.0, 0.0, 0.7, 0.7, 0.2]])
    latent = random.standard_normal((len(hospitals), 2)) @ patient
    latent += (random.standard_normal((len(sizes), 2)) @ hospital)[hospitals]
    latent += 0.55 * random.standard_normal(latent.shape)
    truth = pd.DataFrame(
        {
            "age": np.clip(np.round(42 + 14 * latent[:, 0]), 15, 99),
            "height": np.round(173 + 8 * latent[:, 1]),
            "weight": np.clip(np.round(76 + 12 * latent[:, 2], 1), 35, None),
            "sex": cut(latent[:, 3], {"female": 0.3, "male": 0.7}),
            "accident": cut(latent[:, 4], {"fall": 0.3, "pedestrian": 0.15, "car": 0.3, "motorcycle": 0.25}),
            "chest_xray": cut(latent[:, 5], {"not done": 0.35, "normal": 0.4, "abnormal": 0.25}),
            "pelvis_xray": cut(latent[:, 6], {"not done": 0.45, "normal": 0.35, "abnormal": 0.2}),
            "intubated": cut(latent[:, 7], {"no": 0.7, "yes": 0.3}),
        }
    )
    rates = np.tile([0.03, 0.16, 0.14, 0.03, 0.0, 0.17, 0.17, 0.07], (len(sizes), 1))
    rates[6, 2] = rates[7, 6] = 1  # Two small hospitals never record a column.
    seen = truth.mask(random.random(truth.shape) < rates[hospitals])
    complete, gappy = (
        {f"hospital-{k + 1}": table[hospitals == k].reset_index(drop=True) for k in range(len(sizes))}
        for table in (truth, seen)
    )
    return complete, gappy
