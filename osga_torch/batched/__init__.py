"""Runs OSGA on many problems at once, and on any domain, in plain torch on any device.

Vectors are (problems, n) matrices, and each problem's numbers are (problems, 1) columns. A single problem with a domain
or an l1 penalty is a batch of one. Every call of the function evaluates one point for each problem, and masks stand
where the engine for one box has branches. The recurrence, the tolerances and the rules of the searches are shared with
that engine.
"""
