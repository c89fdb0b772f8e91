"""Tools for right-censored times: the Kaplan-Meier curve, scores and a censored likelihood."""
