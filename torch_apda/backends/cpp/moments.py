"""The kernels' steps in Adam's metric."""

from collections.abc import Sequence

from torch_apda.backends.base import Averaging, longest_step
from torch_apda.backends.cpp import extension, jobs
from torch_apda.backends.cpp.passes import BlockPasses
from torch_apda.model import ANCHOR, MEAN_SQUARE, TapKind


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
            directions = {x: self.working("direction", x.value) for x in self._variables}
            self._job_at(directions)
            self._run("adjoint")
            self._release_borrowed()
        return extension.run(
            "moment_sums", self._moments(averagings), self._variables[0].value.dtype
        )

    def moment_step(self, averagings: Sequence[Averaging], sigma: float, sweeps: int) -> None:
        """With a term, the one sweep is a primal-dual pass that starts from the point."""
        (variable,), moments = self._variables, self._moments(averagings)
        dtype = variable.value.dtype
        if not self._terms:
            kept = variable.previous_gradient if variable.keeps_gradient else None
            return extension.run("moment_step", moments._replace(previous_gradient=kept), dtype)
        metric = self.working("metric", variable.value)
        extension.run(
            "moment_step", moments._replace(metric=metric, point=variable.previous), dtype
        )
        job = self._current_job(1.0, sigma)
        (record,) = job.variables
        record.metric, record.direction = metric, moments.direction
        for term_record in job.terms:
            term_record.metric = 1 / longest_step(averagings)
        if not variable.keeps_gradient:
            record.gradient = None  # so that the pass does not keep it
        job.theta = -1.0  # so that the dual step is taken at the point, which `previous` holds
        self._run("primal_dual")
        self._release_borrowed()

    def _moments(self, averagings: Sequence[Averaging]) -> jobs.Moments:
        (variable,), (prox,) = self._variables, self._proxes
        value, dual = variable.value, self._shrinkage_duals.get(variable)
        low, high, threshold = prox.on_grid(self._grid, value)
        return jobs.Moments(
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
        )
