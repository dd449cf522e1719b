/*
 * Makes one EGMP call through rpcgen's stubs and libtirpc, over a datagram socket on standard
 * input whose other end the test carries to and from a switch. Exits with the call's status.
 *
 * Usage: client ping | client join|leave TAG MAC...
 */

#include <netinet/ether.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "egmp.h"

enum { ENTRY = 8, MAX_ENTRIES = 182, USAGE = 100 };

int main(int argc, char **argv)
{
    struct sockaddr_storage peer;
    socklen_t length = sizeof peer;
    if (argc < 2 || argc - 3 > MAX_ENTRIES || getpeername(0, (struct sockaddr *)&peer, &length))
        return USAGE;
    struct netbuf address = {.maxlen = length, .len = length, .buf = &peer};
    CLIENT *client = clnt_dg_create(0, &address, EGMP_SERVER, EGMP_SERVER_1, 0, 0);
    if (!client)
        return USAGE;

    char entries[MAX_ENTRIES * ENTRY] = {0};
    Description description = {.addresses.addresses_val = entries};
    for (int index = 3; index < argc; index++) {
        char *entry = entries + description.addresses.addresses_len;
        if (!ether_aton_r(argv[index], (struct ether_addr *)entry))
            return USAGE;
        description.addresses.addresses_len += ENTRY;
    }
    description.tag = argc > 2 ? (unsigned)strtoul(argv[2], NULL, 10) : 0;

    if (!strcmp(argv[1], "ping")) {
        ping_1(NULL, client);
    } else if (!strcmp(argv[1], "join")) {
        join_1(&description, client);
    } else {
        /* A leave has no reply, so the call can only time out. */
        struct timeval brief = {.tv_usec = 1000};
        clnt_control(client, CLSET_TIMEOUT, (char *)&brief);
        leave_1(&description, client);
    }
    struct rpc_err error;
    clnt_geterr(client, &error);
    return (int)error.re_status;
}
