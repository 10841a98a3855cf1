"""The kernels' steps in Adam's metric."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_apda._kernels.base import Averaging, longest_step
from torch_apda._kernels.cpp import extension
from torch_apda._kernels.cpp.passes import BlockPasses
from torch_apda._variables import ANCHOR, MEAN_SQUARE, TapKind


class MomentPasses(BlockPasses):
    """A block's passes, with those on its running means."""

    most_moment_sweeps: float = 1

    def has_moments(self) -> bool:
        """Whether it is one real variable, with no terms other than differences."""
        taps = [tap for term in self._job.terms for tap in term.taps]
        is_alone = len(self._variables) == 1 and self._grid.width == 1
        has_set = self._proxes[0].set or any(term.bounded for term in self._terms.values())
        return is_alone and not has_set and all(tap.kind is not TapKind.VALUE for tap in taps)

    def moment_sums(self, averagings: Sequence[Averaging]) -> Sequence[float]:
        if self._terms:
            self._job_at({x: self.working("direction", x.value) for x in self._variables})
            self._run("adjoint")
            self._release_borrowed()
        return self._on_means("moment_sums", averagings)

    def moment_step(self, averagings: Sequence[Averaging], sigma: float, sweeps: int) -> None:
        """With a term, the one sweep is a primal-dual pass that starts from the point."""
        (variable,) = self._variables
        if not self._terms:
            return self._on_means("moment_step", averagings)
        metric = self.working("metric", variable.value)
        self._on_means("moment_step", averagings, metric)
        job = self._current_job(1.0, sigma)
        (record,) = job.variables
        record.metric, record.direction = metric, self.working("direction", variable.value)
        for term_record in job.terms:
            term_record.metric = 1 / longest_step(averagings)
        if not variable.keeps_gradient:
            record.gradient = None  # so that the pass does not keep it
        job.theta = -1.0  # so that the dual step is taken at the point, which `previous` holds
        self._run("primal_dual")
        self._release_borrowed()

    def _on_means(
        self, kernel: str, averagings: Sequence[Averaging], metric: Tensor | None = None
    ) -> Any:
        """Given a `metric`, a step stays where it is, and fills that and a point for the terms."""
        (variable,), (prox,) = self._variables, self._proxes
        value, dual = variable.value, self._shrinkage_duals.get(variable)
        low, high, threshold = prox.on_grid(self._grid, value)
        return extension.run(
            kernel,
            value.dtype,
            sizes=tuple(member.value.numel() for member in variable.members),
            members=tuple(averagings),
            value=value,
            gradient=variable.gradient,
            previous=variable.previous,
            mean_gradient=variable.mean_gradient,
            mean_square=variable.buffers[MEAN_SQUARE.key],
            anchor=variable.buffers[ANCHOR.key],
            threshold_dual=None if dual is None else dual.value,
            tau=variable.rate,
            low=low,
            high=high,
            threshold=threshold,
            groups=prox.groups,
            delta=prox.delta,
            has_prox=bool(variable.proximals),
            direction=self.working("direction", value) if self._terms else None,
            metric=metric,
            point=None if metric is None else variable.previous,
            previous_gradient=variable.previous_gradient
            if variable.keeps_gradient and not self._terms
            else None,
        )
