# Add this line to ~/.casa/startup.py, and every CASA shell starts with both tasks.
from atipscal.shell import atipscal, atipscompare  # noqa: F401
