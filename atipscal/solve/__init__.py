"""From power and calibrator phases to excess path: arrays in, arrays out."""
