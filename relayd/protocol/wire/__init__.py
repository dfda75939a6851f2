"""The formats of docs/protocol.md. Nothing here keeps state or decides anything."""
