"""An array that varies over the CCD: a mean, plus fixed arrays times interpolated amplitudes."""

import dataclasses
import pkgutil
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.interpolators.base import Interpolator
from fpfpipe.stages.psf.settings import INTERPOLATORS


@dataclass(frozen=True)
class Layer:
    """The k components that share one interpolator."""

    interpolator: Interpolator
    coefficients: Floats  # (terms, k)
    components: Floats  # (k, ...), each shaped as the mean

    @property
    def kind(self) -> str:
        """The interpolator's name in the settings."""
        target = f"{type(self.interpolator).__module__}:{type(self.interpolator).__name__}"
        return next(name for name, registered in INTERPOLATORS.items() if registered == target)

    def amplitudes(self, u: Floats, v: Floats) -> Floats:
        return self.interpolator.evaluate(u, v, self.coefficients)


@dataclass(frozen=True)
class Expansion:
    """mean + Σ layers terms(u, v) · coefficients · components."""

    mean: Floats
    layers: tuple[Layer, ...]

    def at(self, u: Floats, v: Floats, dtype: type = np.float64) -> Floats:
        """The arrays at n positions, (n, ...), with u and v running from −1 to 1 over the CCD."""
        amplitudes, components = self.factors(u, v)
        return np.tensordot(amplitudes.astype(dtype), components.astype(dtype), 1)

    def factors(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """(n, k) and (k, ...), whose product is `at`."""
        amplitudes = np.hstack([np.ones((len(u), 1)), *(layer.amplitudes(u, v) for layer in self.layers)])
        return amplitudes, np.concatenate([self.mean[None], *(layer.components for layer in self.layers)])

    def with_layers(self, layers: tuple[Layer, ...]) -> "Expansion":
        return Expansion(self.mean, (*layers, *self.layers))

    def pack(self, name: str) -> tuple[list[dict[str, Any]], dict[str, Floats]]:
        """Each layer's kind and numbers, and arrays named `name`_mean, `name`_0_coefficients and so on."""
        described, arrays = [], {f"{name}_mean": self.mean}
        for index, layer in enumerate(self.layers):
            parts = {"coefficients": layer.coefficients, "components": layer.components}
            parts |= dataclasses.asdict(layer.interpolator)
            numbers = {key: part for key, part in parts.items() if not isinstance(part, np.ndarray)}
            arrays |= {f"{name}_{index}_{key}": part for key, part in parts.items() if key not in numbers}
            described.append({"interpolator": layer.kind, **numbers})
        return described, {key: np.asarray(array, np.float64) for key, array in arrays.items()}

    @classmethod
    def unpack(cls, name: str, described: list[dict[str, Any]], arrays: dict[str, Floats]) -> Self:
        layers = []
        for index, numbers in enumerate(described):
            prefix = f"{name}_{index}_"
            parts = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
            coefficients, components = parts.pop("coefficients"), parts.pop("components")
            fields: dict[str, Any] = numbers | parts
            kind = pkgutil.resolve_name(INTERPOLATORS[fields.pop("interpolator")])
            layers.append(Layer(kind(**fields), coefficients, components))
        return cls(arrays[f"{name}_mean"], tuple(layers))
