"""What every wing stands on: threads, compiling, messages, memory limits and checks.

It knows nothing of heads. MNE is imported only to warn and to read its settings.
"""
