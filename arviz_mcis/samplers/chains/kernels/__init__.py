"""Proposal kernels, one to a file."""

from arviz_mcis.samplers.chains.kernels import independent, mala, pcn, random_walk, ula
from arviz_mcis.samplers.chains.kernels.base import Family

FAMILIES: dict[str, Family] = {
    "random_walk": random_walk.FAMILY,
    "pcn": pcn.FAMILY,
    "independent": independent.FAMILY,
    "mala": mala.FAMILY,
    "ula": ula.FAMILY,
}
