"""Train classifiers to serve their worst-off group."""

import lazy_loader

from fairminmax import errors as errors
from fairminmax._compat import old_names
from fairminmax._version import __version__ as __version__

# The names are listed in __init__.pyi. Each loads its libraries when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "optim"]  # A star import must not hide torch.optim.
old_names.install()
