// The least that a gateway could add, for gateway_delay.py: each command goes on as a datagram, as it
// is, to whoever wrote first. It checks nothing.
//
//     latency_bridge ENDPOINT UDP_PORT
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <zmq.h>

int main(int argc, char **argv) {
    static char frame[1024];
    if (argc != 3) return 2;
    struct sockaddr_in address = {AF_INET, htons(atoi(argv[2])), {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof address;
    int udp = socket(AF_INET, SOCK_DGRAM, 0);
    void *subscriber = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, "", 0);
    if (bind(udp, (struct sockaddr *)&address, length) || zmq_connect(subscriber, argv[1])) {
        perror("latency_bridge");
        return 1;
    }
    puts("ready");
    fflush(stdout);
    recvfrom(udp, frame, sizeof frame, 0, (struct sockaddr *)&address, &length);
    for (int size = 0; size >= 0; size = zmq_recv(subscriber, frame, sizeof frame, 0))
        sendto(udp, frame, size, 0, (struct sockaddr *)&address, length);
    return 1;
}
