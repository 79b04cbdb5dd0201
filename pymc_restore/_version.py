__version__ = "0.5.0"
# As a sampler stat can hold it: two digits for each part after the first.
VERSION_NUMBER = sum(int(x) * 100**i for i, x in enumerate(reversed(__version__.split("."))))
