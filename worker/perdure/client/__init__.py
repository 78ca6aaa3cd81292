"""Starting, reading and controlling runs."""

import perdure.table_wiring  # noqa: F401
