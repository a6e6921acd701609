"""A reconstruction whose electron template is the network's."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from kszhpc.inference import network
from kszhpc.inference.density import Density, Unknowns
from kszhpc.inference.problem import Problem
from kszhpc.inference.spectra import TemplatePower
from kszhpc.inference.templates import filtered, stack_bins
from kszhpc.sky.patch import Array


@jax.jit
def _template(
    weights: network.Weights,
    estimate: jax.Array,
    context: jax.Array,
    transfer: jax.Array,
    index: jax.Array,
) -> jax.Array:
    return jax.numpy.asarray(
        filtered(network.apply_tiled(weights, estimate, context), transfer, index)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkDensity:
    """δe is the network's template of the unknown galaxy field, and is differentiated through."""

    linear: Density  # moves the network's input
    weights: network.Weights
    estimates: jax.Array
    contexts: jax.Array
    transfers: jax.Array
    index: jax.Array
    templates: jax.Array

    def zeros(self) -> jax.Array:
        return self.linear.zeros()

    def perturbation(self, a: jax.Array, e: jax.Array) -> jax.Array:
        moved = self.estimates[a] + self.linear.perturbation(a, e)
        tau: jax.Array = _template(
            self.weights, moved, self.contexts[a], self.transfers[a], self.index
        )
        return tau - self.templates[a].reshape(tau.shape)

    def pull_back(self, a: jax.Array, e: jax.Array, pixels: jax.Array) -> jax.Array:
        gradient: jax.Array = jax.vjp(lambda e: self.perturbation(a, e), e)[1](pixels)[0]
        return gradient


class NetworkProblem(Problem):
    """`regression` is ⟨δe t⟩ / ⟨t t⟩ for the network's output t, and `resolved` is its r².

    Both are (bins, l), measured against a truth. They make t an unbiased predictor of δe.
    """

    def __init__(
        self, weights: network.Weights, regression: Array, resolved: Array, *problem: Any
    ) -> None:
        self._weights, self._regression, self._resolved = weights, regression, resolved
        super().__init__(*problem)
        self._contexts = network.contexts(self.spectra, self.geometry)[self.bins]
        transfers = self.spectra.ksz_amplitude[:, None] * self.geometry.band.restrict(regression)
        self._transfers = transfers[self.bins].astype(np.float32)

    def _template_power(self) -> TemplatePower:
        linear, band = super()._template_power(), self.geometry.band
        resolved = band.restrict(self._resolved * self.spectra.tracers.ee)
        left = band.restrict(self.spectra.tracers.ee) - resolved
        return TemplatePower(resolved, np.minimum(linear.free[:1], left))

    def _estimates(self) -> Iterator[jax.Array]:
        filters = network.wiener_filters(self.spectra)[self.bins]
        for field, transfer in zip(self.galaxies(), filters, strict=True):
            yield filtered(field, transfer, self._index)

    @cached_property
    def _index(self) -> jax.Array:
        return jax.numpy.asarray(self.geometry.ell_index)

    def _template_maps(self) -> Iterator[jax.Array]:
        for estimate, context, transfer in zip(
            self._estimates(), self._contexts, self._transfers, strict=True
        ):
            yield _template(self._weights, estimate, context, transfer, self._index)

    def _density(self, free_cl: Array) -> Unknowns:
        return NetworkDensity(
            linear=Density.build(self.geometry, free_cl, np.ones(len(self.bins))),
            weights=jax.device_put(self._weights),
            estimates=stack_bins(self._estimates(), (len(self.bins), *self.geometry.grid.shape)),
            contexts=jax.device_put(self._contexts),
            transfers=jax.device_put(self._transfers),
            index=self._index,
            templates=self.templates,
        )
