"""Is a result still what was written, are its inputs, and does a repeat agree with it?"""
