"""Received files on disk. A file appears under its name only when it is whole, verified and synced.

No file is ever overwritten, nothing is written outside the output folder, and a verified file is never
removed for want of a name.
"""
