"""The calculations of UN GTR No. 4 (Amendment 1), Directive 93/116/EC and on-road trips.

Numbers in parentheses are the GTR's equations. "Restored" marks a formula that was illegible in our
copy of the regulation and is given in its customary form; docs/evidence/testbench.md has its check.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Values = Floats | float
