"""The `state_dict` format, version 4. It holds tensors and plain values only.

`state` has each parameter's tensors, under the keys of their `Buffer`s. Each param group has its
options, and besides:

- `format_version`;
- `penalties`: a description of the optimizer and its terms, in place of the objects;
- `progress`: a tuple of a JSON text, and some bytes as a fixed number of base64 strings.

The text has the `SCALARS`, the `histories` of the group's parameters, and a list of the `buffers`
that are allocated on demand. The bytes are those buffers, whole and end to end.

`torch.distributed.checkpoint` dictates that shape. It keeps nothing outside `state` and
`param_groups`, and loads only the keys that a new optimizer has. So no key may depend on the run,
and a key that format 2 lacks would make its directories unloadable. It pickles a tuple whole, and
loads it with no `map_location`, so a tensor in there would need the device that it was saved from.

A scalar that a checkpoint lacks keeps its default, so a new one needs only its key in `SCALARS`.
"""

from torch_apda.checkpoints.caller import Caller
from torch_apda.problem.block import History
from torch_apda.prox.inner import InnerSolver
from torch_apda.steppers.accelerated import Accelerated, Momentum, Safeguard
from torch_apda.steppers.adaptive import Adaptive
from torch_apda.steppers.balance import Balance
from torch_apda.steppers.best_point import BestPoint
from torch_apda.steppers.bound import StepBound
from torch_apda.steppers.fixed import FixedMomentum, FixedPrimalDual
from torch_apda.steppers.moments import Minibatch
from torch_apda.steppers.primal_dual import PrimalDual
from torch_apda.steppers.probe_schedule import ProbeSchedule
from torch_apda.steppers.probing import Probing
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.rates import RateWatch
from torch_apda.steppers.rough import Rough
from torch_apda.steppers.spectral_metric import SpectralMetric
from torch_apda.steppers.step_length import StepLength
from torch_apda.steppers.unassisted import Unassisted

FORMAT_VERSION = 4

# By class: its section, and that section's keys. A key is read from the attribute of that name;
# if the attribute is renamed, write "key=attribute" here, and the format stays as it is.
SCALARS: dict[type, tuple[str, str]] = {
    Progress: (
        "progress",
        "steps age tau sigma smoothness peak_size peak_slope clear_smoothness trusted_smoothness "
        "radius force start_objective avoids_edges",
    ),
    Caller: ("caller", "closure_makes_gradient watched_calls options"),
    History: ("history", "stage sweep_age sweep_batch"),
    PrimalDual: ("primal_dual", "theta total_tau"),
    Balance: (
        "balance",
        "beta is_measured updates next_update log_smoothness log_count last_size last_smoothness "
        "anchor",
    ),
    Unassisted: ("unassisted", "collapsed_steps has_warned"),
    Accelerated: ("accelerated", "last_distance dual_force went_back"),
    StepBound: ("bound", "value first is_warming_up stable_steps experience"),
    Momentum: ("momentum", "steps uphill"),
    SpectralMetric: (
        "spectral",
        "phase basis peak mean typical floor diagonal_bound log_saving stiffness batch",
    ),
    InnerSolver: ("inner", "is_accurate repeats"),
    Safeguard: ("safeguard", "is_cautious first_residual accelerated_steps"),
    Adaptive: ("adaptive", "is_rough is_well_scaled has_warned"),
    Probing: (
        "probing",
        "indices seed length suspect scale_index metric_probes rescalings wants_metric "
        "needs_restart is_paused misses",
    ),
    ProbeSchedule: (
        "probe_schedule",
        "count earliest latest last most_smoothness least_curvature longest_tau is_requested "
        "requests",
    ),
    RateWatch: ("rates", "peak steps_since_peak has_warned"),
    Minibatch: ("moments", "tensors annealing has_warned losses mean_loss first_loss"),
    Rough: ("moments", "tensors annealing has_warned noise_images"),
    BestPoint: ("best", "is_trusted indices least steps_above returns is_shown"),
    StepLength: (
        "tensor",
        "steps length last_length first_size mean_square work force peak_force "
        "mean_cosine mean_magnitude fading peak_rate is_warming_up",
    ),
    FixedMomentum: ("fista", "t"),
    FixedPrimalDual: ("condat_vu", ""),
}
