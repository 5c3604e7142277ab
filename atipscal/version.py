"""The release, and the versions of the formats that users store."""

__version__ = "0.1.0"

TABLE_FORMAT = 1  # the ATIPSCAL_FORMAT keyword of a calibration table
RESULT_FORMAT = 1  # `format_version` in the dicts that the tasks return
DETECTOR_FORMAT = 1  # `format_version` in a detector file
SUMMARY_FORMAT = 1  # `format_version` in the summary of a batch
SAVED_FORMAT = 1  # the first line of atipscal.last
