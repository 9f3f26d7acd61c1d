"""The largest sizes and counts that a user can ask for. docs/limits.md lists them."""

from .errors import ELNoiseError

MAX_CLASSES = 250
MAX_PARAMETERS = 500_000
MAX_LABELS = 2_000  # for one row: tests, raters or repeats
MAX_COLUMNS = 10_000  # of a design, and so a formula's terms
MAX_CELLS = 2_000_000_000  # of a design, rows times columns: 16 GB
MAX_LEVELS = 2_000  # of a categorical covariate
MAX_CROSSED = 10  # categorical variables in one term; patsy's work doubles with each
MAX_BASIS = 500  # a spline's df or knots, and the bins of pd.cut
MAX_DEGREE = 25  # of a spline
MAX_FORMULA = 200_000  # characters
MAX_SIMULATED = 20_000_000  # rows of a simulated data set
# Whole covariances and Newton's method hold several square matrices of this size, 0.4 GB each.
MAX_DENSE_PARAMETERS = 7_000
MAX_REPLICATES = 100_000  # bootstrap replicates, draws and scenarios
MAX_STARTS = 1_000
MAX_ITERATIONS = 1_000_000
MAX_GRID = 10_000  # combinations of limits in a trade-off
MAX_JOBS = 1_024  # workers asked for by number; n_jobs=-1 takes a cluster of any size
MAX_POINTS = 10_000  # bins of a plot, points of a distribution
MAX_SUBGROUPS = 500  # of get_proportions(by=)
MAX_RESTRICTIONS = 5_000  # written out as text; named structures and matrices have no limit
MAX_NESTING = 50  # brackets within brackets


def check_limit(what: str, size: float, limit: int, remedy: str = "Ask for fewer.") -> None:
    """Refuse a `size` over `limit`. `what` names the things counted, in the plural."""
    if size > limit:
        raise ELNoiseError(f"That needs {size:,.0f} {what}, and the limit is {limit:,}. {remedy}")
