"""The array type of all annotations."""

import numpy as np

Array = np.ndarray
