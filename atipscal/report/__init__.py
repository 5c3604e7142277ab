"""The HTML report: arrays and result dicts in, one self-contained page out."""
