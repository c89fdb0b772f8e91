"""The stacked ensemble: learners, cross-validation, and the weights that combine them.

It predicts one or more *responses*, which are columns of numbers such as a class's indicator. It
knows no outcome, and only `learners/` knows any learner by name.
"""
