import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import javax.security.auth.callback.Callback;
import javax.security.auth.callback.UnsupportedCallbackException;
import org.apache.kafka.common.errors.InvalidReplicationFactorException;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.common.errors.TimeoutException;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerExtensionsValidatorCallback;
import org.apache.kafka.common.security.oauthbearer.internals.unsecured.OAuthBearerUnsecuredValidatorCallbackHandler;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Plug-ins that give a broker the limits of a managed service. */
public class ManagedService {
    /** A topic's name says which limits apply to it, so that tests can share a broker. */
    public static class Policy implements CreateTopicPolicy {
        private final Map<String, Integer> requests = new ConcurrentHashMap<>();

        public void validate(RequestMetadata request) {
            boolean isEarly = requests.merge(request.topic(), 1, Integer::sum) <= 3;
            if (request.topic().contains("fenced") && isEarly) {
                throw new InvalidReplicationFactorException("All brokers are currently fenced.");
            }
            if (request.topic().contains("busy") && isEarly) {
                throw new TimeoutException("The controller is busy.");
            }
            Map<String, String> configs = request.configs();
            long bytes = Long.parseLong(configs.getOrDefault("max.message.bytes", "0"));
            long retention = Long.parseLong(configs.getOrDefault("retention.ms", "0"));
            if (request.topic().contains("capped") && bytes > 8388608) {
                throw new PolicyViolationException("max.message.bytes must not exceed 8388608");
            }
            if (request.topic().contains("expiring") && (retention < 0 || retention > 90 * 86400000L)) {
                throw new PolicyViolationException("retention.ms must be at most 90 days");
            }
            if (request.topic().contains("forbidden")) {
                throw new PolicyViolationException(
                    "This cluster is managed. ".repeat(12) + "Ask the platform team for a topic.");
            }
        }

        public void configure(Map<String, ?> configs) {}

        public void close() {}
    }

    /** Takes unsigned JSON Web Tokens, and requires a SASL extension as Confluent Cloud does. */
    public static class Tokens extends OAuthBearerUnsecuredValidatorCallbackHandler {
        public void handle(Callback[] callbacks) throws UnsupportedCallbackException {
            if (callbacks[0] instanceof OAuthBearerExtensionsValidatorCallback extensions
                    && !"lkc-1".equals(extensions.inputExtensions().map().get("logicalCluster"))) {
                extensions.error("logicalCluster", "is missing or wrong");
            } else {
                super.handle(callbacks);
            }
        }
    }
}
