"""``python -m mne_anisbem``."""

from .cli import main

raise SystemExit(main())
