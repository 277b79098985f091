"""The files whose formats we define or write: study folders, study files and exported results.

Other people's result files, whose layout has to be inferred, are read by `_importing`.
"""
