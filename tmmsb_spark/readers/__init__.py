"""Mail logs in, clean messages out. ``reading.py`` is the way in, and a log takes these steps:

1. ``detect/`` lists the files on the driver, and tells each one's format from its head.
2. ``read/scans.py`` brings pieces of the files to the tasks.
3. ``read/pieces.py`` parses a piece into cells, with ``files/`` and ``formats/``.
   ``read/queues.py`` first joins the lines of a mail server's log.
4. ``read/cells.py`` makes events of the cells, with the people and times of ``clean/``.
5. ``clean/merging.py`` merges the events of one message, and ``clean/filters.py`` drops messages.
6. ``counters.py`` counts what became of every row, and ``log.py`` hands the messages to a job.

Each step is a plain function of a partition. ``read/pipeline.py`` runs them on Spark, or on the
driver for a preview or a small log.
"""
