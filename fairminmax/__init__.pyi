from . import optim as optim
from .data import BalancedBatchSampler as BalancedBatchSampler
from .data import load_dataset as load_dataset
from .evaluation import LogisticProblem as LogisticProblem
from .evaluation import group_metrics as group_metrics
from .optim import Ball as Ball
from .optim import Box as Box
from .optim import HedgeOGDOptimizer as HedgeOGDOptimizer
from .optim import PaperStepSizes as PaperStepSizes
from .optim import Simplex as Simplex
from .optim import paper_block_size as paper_block_size
from .reporting import Dashboard as Dashboard
from .training import BestEpoch as BestEpoch
from .training import MinMaxClassifier as MinMaxClassifier
from .training import fit_decision as fit_decision
from .training import load_model as load_model
from .training import save_model as save_model
from .training import tradeoff_curve as tradeoff_curve
from .training import worst_group_scorer as worst_group_scorer

__version__: str
