from .coloured import OrnsteinUhlenbeck as OrnsteinUhlenbeck
from .redrawn import Redrawn as Redrawn
from .resampled import Resampled as Resampled
from .series import Series as Series
