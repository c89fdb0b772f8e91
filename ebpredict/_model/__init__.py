"""The statistical model: Martin and Tang's posterior, with a ridge term, outliers and a probit."""
