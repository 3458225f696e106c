"""An interior-point method, with three ways to solve its Newton equations."""
