// A tank under PI control, in per cent: d(level)/dt = valve - level + load. It is the tank of `tank_model`.
const SETPOINT = 50, SENSOR_NOISE = 0.02, LOAD_NOISE = 0.1;

function normal() {
  return Math.sqrt(-2 * Math.log1p(-Math.random())) * Math.sin(2 * Math.PI * Math.random());
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low ?? -Infinity), high ?? Infinity);
}

class Tank {
  constructor() {
    this.tags = { Level: SETPOINT, Valve: SETPOINT, Bias: 0, Setpoint: SETPOINT, Heartbeat: 0, Manual: false,
                  Alarm: 0, Verified: false };
    this.level = this.integral = SETPOINT;
    this.rampSeconds = 0;
    this.writes = 0;
    this.largestBias = 0;
  }

  write(name, value) {
    this.tags[name] = value;
    this.writes += 1;
    if (name === "Bias") this.largestBias = Math.max(this.largestBias, Math.abs(value));
  }

  scan(seconds, { biasMin, biasMax, ramp, counts }) {
    const tags = this.tags, kept = Math.exp(-seconds), per = (name) => counts[name] ?? 1;
    this.level += (1 - kept) * (tags.Valve / per("Valve") - this.level);
    this.level += LOAD_NOISE * Math.sqrt(1 - kept * kept) * normal();
    this.rampSeconds = ramp === null ? 0 : this.rampSeconds + seconds;
    const measured = (ramp === null ? this.level : SETPOINT + ramp * this.rampSeconds) + SENSOR_NOISE * normal();
    tags.Level = measured * per("Level");
    tags.Bias = clamp(tags.Bias, biasMin, biasMax);
    if (tags.Manual) return;
    const error = tags.Setpoint - measured;
    this.integral = clamp(this.integral + error * Math.min(seconds, 0.5), 0, 100);
    tags.Valve = clamp(this.integral + error + (tags.Bias || 0) / per("Bias"), 0, 100) * per("Valve");
  }
}

module.exports = { Tank };
