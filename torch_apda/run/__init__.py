"""What a run knows: its scalars, the last two gradients, and the points that it has put aside."""

from torch_apda.prox.frame import Pair
from torch_apda.run.best_point import BestPoint
from torch_apda.run.mode import Mode, Shown
from torch_apda.run.pair import SavedPair, last_pair
from torch_apda.run.progress import ROUNDING_UNITS, Progress
from torch_apda.run.rates import nominal_rate, watch_rates
from torch_apda.run.saved_point import TRIAL, SavedPoint
from torch_apda.run.secant import Secant
from torch_apda.run.step import Options, Step
