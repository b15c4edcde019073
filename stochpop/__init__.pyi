from .core.errors import InputError as InputError
from .core.errors import SimulationError as SimulationError
from .core.errors import StochpopWarning as StochpopWarning
from .core.parameters import Rate as Rate
from .ensemble.run import Run as Run
from .ensemble.simulate import simulate as simulate
from .models.named import additive_nicholson as additive_nicholson
from .models.named import cannibalism as cannibalism
from .models.named import nicholson as nicholson
from .models.named import recruitment_delayed as recruitment_delayed
from .models.stage import StageModel as StageModel
from .models.starts import History as History
from .models.starts import Start as Start
from .noise import distributions as distributions
from .noise.brownian import Brownian as Brownian
from .noise.path import NoisePath as NoisePath
from .noise.poisson import Poisson as Poisson
from .noise.recruitment import GammaRecruitment as GammaRecruitment

__version__: str
