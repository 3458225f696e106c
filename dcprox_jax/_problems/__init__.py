"""Problems: objectives, whitening, closed-form steps, KKT residuals and bounds."""
