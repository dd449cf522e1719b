/* The server's interface of EGMP section 4.2, in the syntax that rpcgen takes. */

struct Description {
    unsigned int tag;
    unsigned int delay;
    opaque addresses<1460>;
};

program EGMP_SERVER {
    version EGMP_SERVER_1 {
        void PING(void) = 0;
        void JOIN(Description) = 1;
        void LEAVE(Description) = 2;
    } = 1;
} = 0x13333333;
