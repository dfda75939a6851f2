"""Linux numbers its ioctls and its SOL_SOCKET options differently on some processors, such as MIPS."""

SIOCGIFADDR: int
SIOCGIFFLAGS: int
TUNSETIFF: int
TUNSETOFFLOAD: int
TUNSETVNETHDRSZ: int

SO_ATTACH_FILTER: int
SO_ATTACH_REUSEPORT_CBPF: int
SO_RCVBUFFORCE: int
SO_RXQ_OVFL: int
SO_SNDBUFFORCE: int
