"""DCProx (Yao and Jiang, 2023): DCA outside, PDHG inside."""
