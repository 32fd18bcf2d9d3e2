"""The official clients, behind one blocking interface that gives results as they are on the wire."""

from clients.python import PythonClient
from clients.typescript import ClientError, Driver, TypeScriptClient

__all__ = ["ClientError", "Driver", "PythonClient", "TypeScriptClient"]
