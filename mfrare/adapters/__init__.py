"""Other tools' models as plain callables. The ``Model.from_*`` constructors wrap them."""
