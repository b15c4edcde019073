from .ensembles import age_profile as age_profile
from .ensembles import age_time_map as age_time_map
from .ensembles import fan_chart as fan_chart
from .mortality import mortality_fit as mortality_fit
