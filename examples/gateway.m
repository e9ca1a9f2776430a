% A task in Octave, for `spikeloop gateway`. See docs/guides/gateway.md.
%
%   octave gateway.m [HOST PORT]
%
% It prints each frame's seq, position, velocity and count of clicks. Its `udpport` is from Octave's
% instrument-control package, which models it on MATLAB's.

pkg load instrument-control
address = {'127.0.0.1', '8562'};
address(1:numel(argv())) = argv();

TICKET = 2; CLICKS = 3; QUIET = 4; DIMS = 6; RUN = 7; SEQ = 8; BIN_S = 11; POS = 15; VEL = 31;
FIELDS = 46;

udp = udpport();
% Sends the members of a JSON object, such as '"event": "success"'.
send = @(command, members) write(udp, uint8(sprintf('{"ticket": %d%s}', command(TICKET), ...
    regexprep(members, '^(.)', ', $1'))), 'uint8', address{1}, str2double(address{2}));

command = zeros(1, FIELDS);
set_up = [];
started = tic;
polled_s = 0; heard_s = -Inf; shown = 0;
while shown < 120
  pause(1 / 60);
  while udp.NumBytesAvailable >= 8 * FIELDS  % the last is the newest
    command = typecast(uint8(read(udp, udp.NumBytesAvailable, 'uint8')), 'double');
    heard_s = polled_s;  % it may have waited since then
  end
  polled_s = toc(started);
  if command(QUIET) || polled_s - heard_s > max(0.1, 3 * command(BIN_S))
    if polled_s > 30
      error('no commands arrive; see the gateway''s log');
    end
    send(command, '');  % asks for a ticket, or brings it back
    continue  % the cursor stays still
  end
  if ~isequal(set_up, command([TICKET, RUN]))  % at first, and after either program restarts
    set_up = command([TICKET, RUN]);
    send(command, '"event": "task octave"');
    send(command, '"op": "set", "values": {"low": [-20, -15], "high": [20, 15]}');
    send(command, '"op": "start"');
    send(command, '"target": [8, 0], "trial": 1, "values": {"reward_ml": 0.2}');
  end
  pos = command(POS:POS + command(DIMS) - 1);
  vel = command(VEL:VEL + command(DIMS) - 1);
  fprintf('%d%s %d\n', command(SEQ), sprintf(' %.17g', [pos, vel]), command(CLICKS));
  send(command, sprintf('"cursor": [%.17g, %.17g]', pos(1:2)));
  shown = shown + 1;
end
send(command, '"event": "success"');
send(command, '"op": "close"');
