// A SoapySDR device that hands every call to an emulated radio on loopback (soapy.py).
// A request is a line of tab-separated fields, the first being the size of the samples that follow it.
// A reply is the same, with "ok" or "error" as its second field.
#include <SoapySDR/Constants.h>
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Errors.h>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Version.h>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstring>
#include <mutex>
#include <sstream>
#include <stdexcept>

namespace {
using Fields = std::vector<std::string>;
using Text = const std::string &;
constexpr size_t SAMPLE_BYTES = 8;

class Link {
  public:
    explicit Link(int port) : fd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        const timeval patience{10, 0};
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        if (connect(fd, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(fd);
            throw std::runtime_error("no emulator listens on that port");
        }
    }
    ~Link() { close(fd); }

    template <typename... Args> Fields exchange(Text samples, void *into, size_t room, const Args &...args) {
        std::ostringstream request;
        request.precision(17);
        request << samples.size();
        ((request << '\t' << args), ...);
        const std::string bytes = request.str() + '\n' + samples;
        std::lock_guard<std::mutex> lock(mutex);
        for (size_t done = 0; done < bytes.size();)
            done += moved(send(fd, bytes.data() + done, bytes.size() - done, MSG_NOSIGNAL));
        Fields reply(1);
        for (char c; receive(&c, 1), c != '\n';)
            c == '\t' ? reply.push_back("") : reply.back().push_back(c);
        if (reply.size() < 2 || std::stoul(reply[0]) > room) throw std::runtime_error("malformed reply");
        receive(static_cast<char *>(into), std::stoul(reply[0]));
        if (reply[1] != "ok") throw std::runtime_error(reply.back());
        return Fields(reply.begin() + 2, reply.end());
    }
    template <typename... Args> Fields ask(const Args &...args) { return exchange("", nullptr, 0, args...); }

  private:
    static size_t moved(ssize_t count) {
        if (count < 0 && errno == EINTR) return 0;
        if (count <= 0) throw std::runtime_error("the connection was lost");
        return count;
    }
    void receive(char *into, size_t size) {
        for (size_t done = 0; done < size;) done += moved(recv(fd, into + done, size - done, 0));
    }
    const int fd;
    std::mutex mutex;
};

struct Stream {
    Stream(int port, int direction, size_t channels) : link(port), direction(direction), channels(channels) {}
    Link link;
    const int direction;
    const size_t channels;
};

// Stream calls return their failures as codes.
template <typename Call> int coded(Call call) {
    try {
        return call();
    } catch (const std::exception &) {
        return SOAPY_SDR_STREAM_ERROR;
    }
}

class Emulated : public SoapySDR::Device {
  public:
    explicit Emulated(int port) : port(port), link(port) {}

    std::string getDriverKey() const override { return "hil_emulator"; }
    std::string getHardwareKey() const override { return get("hardware")[0]; }
    size_t getNumChannels(int d) const override { return number("channels", d); }

    void setSampleRate(int d, size_t c, double v) override { set("rate", d, c, v); }
    double getSampleRate(int d, size_t c) const override { return number("rate", d, c); }
    void setBandwidth(int d, size_t c, double v) override { set("bandwidth", d, c, v); }
    double getBandwidth(int d, size_t c) const override { return number("bandwidth", d, c); }
    void setFrequency(int d, size_t c, double v, const SoapySDR::Kwargs &) override { set("frequency", d, c, v); }
    double getFrequency(int d, size_t c) const override { return number("frequency", d, c); }
    void setGain(int d, size_t c, double v) override { set("gain", d, c, v); }
    double getGain(int d, size_t c) const override { return number("gain", d, c); }
    SoapySDR::Range getGainRange(int d, size_t) const override {
        const Fields range = get("gains", d);
        return {std::stod(range.at(0)), std::stod(range.at(1)), std::stod(range.at(2))};
    }
    bool hasGainMode(int d, size_t) const override { return d == SOAPY_SDR_RX; }
    void setGainMode(int d, size_t c, bool v) override { set("agc", d, c, v); }
    bool getGainMode(int d, size_t c) const override { return number("agc", d, c); }
    Fields listAntennas(int d, size_t) const override { return get("antennas", d); }
    void setAntenna(int d, size_t c, Text v) override { set("antenna", d, c, v); }
    std::string getAntenna(int d, size_t c) const override { return get("antenna", d, c)[0]; }

    Fields listClockSources() const override { return get("clock_sources"); }
    void setClockSource(Text v) override { set("clock_source", 0, 0, v); }
    std::string getClockSource() const override { return get("clock_source")[0]; }
    Fields listTimeSources() const override { return get("time_sources"); }
    void setTimeSource(Text v) override { set("time_source", 0, 0, v); }
    std::string getTimeSource() const override { return get("time_source")[0]; }
    Fields listSensors() const override { return get("sensors"); }
    std::string readSensor(Text key) const override { return get(key)[0]; }
    bool hasHardwareTime(Text) const override { return true; }
    long long getHardwareTime(Text what) const override { return std::stoll(link.ask("get_time", what)[0]); }
    void setHardwareTime(long long ns, Text what) override { link.ask("set_time", ns, what); }

    SoapySDR::Stream *setupStream(int d, Text format, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        if (format != "CF32") throw std::runtime_error("only CF32 is emulated");
        const size_t count = std::max<size_t>(1, channels.size());
        link.ask("setup", d, count, args.count("meta") ? args.at("meta") : "auto");
        return reinterpret_cast<SoapySDR::Stream *>(new Stream(port, d, count));
    }
    void closeStream(SoapySDR::Stream *s) override { delete &of(s); }
    int activateStream(SoapySDR::Stream *s, int flags, long long ns, size_t count) override {
        return coded([&] { return std::stoi(of(s).link.ask("activate", of(s).direction, flags, ns, count)[0]); });
    }
    int deactivateStream(SoapySDR::Stream *s, int, long long) override {
        return coded([&] { return std::stoi(of(s).link.ask("deactivate", of(s).direction)[0]); });
    }
    int writeStream(SoapySDR::Stream *s, const void *const *buffers, size_t count, int &flags, long long ns,
                    long timeoutUs) override {
        std::string samples;
        for (size_t c = 0; c < of(s).channels; c++)
            samples.append(static_cast<const char *>(buffers[c]), count * SAMPLE_BYTES);
        return coded([&] { return std::stoi(of(s).link.exchange(samples, nullptr, 0, "write", flags, ns, timeoutUs)[0]); });
    }
    int readStream(SoapySDR::Stream *s, void *const *buffers, size_t count, int &flags, long long &ns,
                   long timeoutUs) override {
        return coded([&] {
            const Fields got = of(s).link.exchange("", buffers[0], count * SAMPLE_BYTES, "read", count, timeoutUs);
            flags = std::stoi(got.at(1));
            ns = std::stoll(got.at(2));
            return std::stoi(got[0]);
        });
    }
    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        return coded([&] { return std::stoi(link.ask("status")[0]); });
    }

  private:
    static Stream &of(SoapySDR::Stream *s) { return *reinterpret_cast<Stream *>(s); }
    Fields get(Text name, int d = 0, size_t c = 0) const { return link.ask("get", name, d, c); }
    double number(Text name, int d, size_t c = 0) const { return std::stod(get(name, d, c).at(0)); }
    template <typename Value> void set(Text name, int d, size_t c, const Value &v) { link.ask("set", name, d, c, v); }
    const int port;
    mutable Link link;
};

// Nothing is searched for: a device exists only where its port is given.
SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    return args.count("port") && args.count("serial") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}
SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Emulated(std::stoi(args.at("port"))); }
SoapySDR::Registry registration("hil_emulator", &find, &make, SOAPY_SDR_ABI_VERSION);
} // namespace
