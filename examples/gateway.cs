// A task in C# with no library, for `spikeloop gateway`. See docs/guides/gateway.md.
//
//     mcs gateway.cs && mono gateway.exe [HOST PORT]
//
// It prints each frame's seq, position, velocity and count of clicks. In Unity, keep the class
// Gateway: make one in Start, call Poll and Send in Update, and dispose of it in OnDestroy.
using System;
using System.Diagnostics;
using System.Net.Sockets;
using System.Text;
using System.Threading;
using static System.FormattableString; // Invariant writes 1.5 in every locale, never 1,5

public class Gateway : IDisposable
{
    const int TICKET = 1, CLICKS = 2, QUIET = 3, FLAGS = 4, RUN = 6, SEQ = 7, BIN_S = 10;
    const int POS = 14, VEL = 30, FIELDS = 46;

    readonly Socket socket = new Socket(AddressFamily.InterNetwork, SocketType.Dgram, ProtocolType.Udp);
    readonly Stopwatch clock = Stopwatch.StartNew();
    readonly byte[] datagram = new byte[65536];
    readonly double[] command = new double[FIELDS];
    double polledAt, heardAt = double.NegativeInfinity, setUpTicket, setUpRun;

    public bool Quiet { get; private set; } = true;
    public bool NeedsSetUp { get; private set; } // at first, and after either program restarts
    public int NewClicks { get; private set; }
    public int Flags => (int)command[FLAGS];
    public long Seq => (long)command[SEQ];
    public double Position(int axis) => command[POS + axis];
    public double Velocity(int axis) => Quiet ? 0 : command[VEL + axis];

    public Gateway(string host = "127.0.0.1", int port = 8562) => socket.Connect(host, port);

    // Call this once for each frame. It never blocks.
    public void Poll()
    {
        double ticket = command[TICKET], clicks = command[CLICKS];
        try
        {
            while (socket.Poll(0, SelectMode.SelectRead)) // the last is the newest
            {
                if (socket.Receive(datagram) < 8 * FIELDS || datagram[0] == '{') continue;
                Buffer.BlockCopy(datagram, 0, command, 0, 8 * FIELDS);
                heardAt = polledAt; // it may have waited since then
            }
        }
        catch (SocketException) { } // the gateway is not running
        polledAt = clock.Elapsed.TotalSeconds;
        Quiet = command[QUIET] != 0 || polledAt - heardAt > Math.Max(0.1, 3 * command[BIN_S]);
        NewClicks = (int)(command[CLICKS] - (command[TICKET] == ticket ? clicks : 0));
        NeedsSetUp = !Quiet && (command[TICKET] != setUpTicket || command[RUN] != setUpRun);
        if (NeedsSetUp)
        {
            setUpTicket = command[TICKET];
            setUpRun = command[RUN];
        }
        if (Quiet) Send(""); // asks for a ticket, or brings it back
    }

    // Sends the members of a JSON object, such as "\"event\": \"success\"".
    public void Send(string members)
    {
        string json = "{\"ticket\": " + (long)command[TICKET] + (members == "" ? "" : ", ") + members + "}";
        try { socket.Send(Encoding.UTF8.GetBytes(json)); }
        catch (SocketException) { }
    }

    public void Dispose()
    {
        Send("\"op\": \"close\"");
        socket.Close();
    }
}

static class Example
{
    static int Main(string[] args)
    {
        using (var gateway = args.Length == 2 ? new Gateway(args[0], int.Parse(args[1])) : new Gateway())
        {
            for (int shown = 0, waited = 0, clicks = 0; shown < 120; Thread.Sleep(16))
            {
                gateway.Poll();
                clicks += gateway.NewClicks;
                if (gateway.NeedsSetUp)
                {
                    gateway.Send("\"event\": \"task csharp\"");
                    gateway.Send("\"op\": \"set\", \"values\": {\"low\": [-20, -15], \"high\": [20, 15]}");
                    gateway.Send("\"op\": \"start\"");
                    gateway.Send("\"target\": [8, 0], \"trial\": 1, \"values\": {\"reward_ml\": 0.2}");
                }
                if (gateway.Quiet)
                {
                    if (++waited < 1000) continue;
                    Console.Error.WriteLine("no commands arrive; see the gateway's log");
                    return 1;
                }
                double x = gateway.Position(0), y = gateway.Position(1);
                double vx = gateway.Velocity(0), vy = gateway.Velocity(1);
                Console.WriteLine(Invariant($"{gateway.Seq} {x:G17} {y:G17} {vx:G17} {vy:G17} {clicks}"));
                gateway.Send(Invariant($"\"cursor\": [{x:G17}, {y:G17}]"));
                shown++;
            }
            gateway.Send("\"event\": \"success\"");
        }
        return 0;
    }
}
