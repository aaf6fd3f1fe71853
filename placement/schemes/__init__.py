"""One whole-item scheme per module, as `SCHEME`; the module's name is the scheme's."""
