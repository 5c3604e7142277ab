"""Zivanovic, Forster and Welch (1995): the equations, the recipe, its filters, and the real-time tracker."""
