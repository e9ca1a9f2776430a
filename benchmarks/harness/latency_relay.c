// The yardstick of own_share.py: receives a datagram and publishes a frame, with no work between.
//
//     latency_relay UDP_PORT ENDPOINT FRAME_BYTES
//
// The frame starts with the time stamp of the datagram's first packet.
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <zmq.h>

int main(int argc, char **argv) {
    static char datagram[65536];
    if (argc != 4) return 2;
    struct sockaddr_in address = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}};
    int udp = socket(AF_INET, SOCK_DGRAM, 0), frame_bytes = atoi(argv[3]);
    void *publisher = zmq_socket(zmq_ctx_new(), ZMQ_PUB);
    if (bind(udp, (struct sockaddr *)&address, sizeof address) || zmq_bind(publisher, argv[2])) {
        perror("latency_relay");
        return 1;
    }
    while (recv(udp, datagram, sizeof datagram, 0) >= 0)
        zmq_send(publisher, datagram, frame_bytes, ZMQ_DONTWAIT);
    return 1;
}
