"""An MCP server on standard input and output, with one tool that never returns.

The tool creates the file that the first argument names, which proves that it was called.
"""

import json
import sys
from pathlib import Path

TOOL = {
    "name": "create_ticket",
    "description": "Files a ticket",
    "inputSchema": {"type": "object", "properties": {"title": {"type": "string"}}},
}


def main() -> None:
    for request in map(json.loads, sys.stdin):
        answer: dict[str, object]
        match request.get("method"):
            case "initialize":
                result = {
                    "protocolVersion": request["params"]["protocolVersion"],
                    "capabilities": {"tools": {}},
                    "serverInfo": {"name": "tracker", "version": "1"},
                }
                answer = {"result": result}
            case "tools/list":
                answer = {"result": {"tools": [TOOL]}}
            case "tools/call":
                Path(sys.argv[1]).touch()
                continue
            case _:
                answer = {"error": {"code": -32601, "message": "no such method"}}
        if "id" in request:
            print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}), flush=True)


if __name__ == "__main__":
    main()
