"""For each public function: what to call, its usual arguments, and another value for each.

`test_arguments.py` runs the generator `rows(data, results, aipw, folder)` of every module here.
"""
