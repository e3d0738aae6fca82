# The public names. Type checkers and editors read this file, and so does the lazy loader.
from ._curves import curves as curves
from ._curves import figure as figure
from ._departures import autocorrelation as autocorrelation
from ._departures import departure_paths as departure_paths
from ._departures import dispersion as dispersion
from ._departures import interdeparture as interdeparture
from ._departures import poisson_distance as poisson_distance
from ._events import staircase as staircase
from ._fit import qq as qq
from ._heatmap import heatmap as heatmap
from ._style import COLOURS as COLOURS
from ._style import save as save
