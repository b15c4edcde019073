from .ensembles import fan_chart as fan_chart
