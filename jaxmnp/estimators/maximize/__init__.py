"""The search for the maximum that SML and MACML share. docs/search.md explains it on one page."""
