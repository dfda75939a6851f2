"""Received files on disk. A file appears under its name only when it is whole, verified and synced.

Whatever had that name is kept beside it, nothing is written outside the output folder, and a verified file
is never removed for want of a name.
"""
