import os

# pynwb writes its cache in place at first import, so a parallel worker could read half of it.
os.environ.setdefault("PYNWB_NO_CACHE_DIR", "1")
