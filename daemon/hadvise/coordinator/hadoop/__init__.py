"""Asking the NameNode and the ResourceManager, over HTTP."""
