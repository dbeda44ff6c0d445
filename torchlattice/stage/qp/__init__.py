"""A batched, differentiable layer for quadratic programs, with two interchangeable back ends."""
