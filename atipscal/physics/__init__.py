"""Atmosphere, geometry and ground pickup: arrays in, arrays out."""
