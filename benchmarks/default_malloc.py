"""A job whose workers keep the C library's own malloc, which no Spark property can ask for."""

import sys

from tmmsb_spark.cli import session
from tmmsb_spark.cli.main import main

if __name__ == "__main__":
    session.KEEP_FREED_MEMORY.clear()
    sys.exit(main(sys.argv[1:]))
